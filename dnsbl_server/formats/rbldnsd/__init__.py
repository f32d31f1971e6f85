"""rbldnsd's data files. Where its manual and its behaviour differ, the behaviour counts.

Lines are text in Latin-1, one character to a byte, because a TXT record gets the file's bytes.
"""
