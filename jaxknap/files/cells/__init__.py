"""From bytes to cells: encodings, delimiters, workbooks, frames, and numbers as written."""
