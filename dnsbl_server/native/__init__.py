"""The C extensions: each directory here builds the module of its name."""
