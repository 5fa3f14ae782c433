"""Reading, keying and compiling traced programs."""
