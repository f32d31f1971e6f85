"""Who is banned for how long. No I/O: values and a time in, values out."""
