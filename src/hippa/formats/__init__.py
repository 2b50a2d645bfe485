"""Reading and writing files of vectors.

`detect` names a file's format, and that format's reader turns it into a `Table` of columns. One shared step,
in `choose` and `ids`, then decides which columns are the vector and which is the id.
"""
