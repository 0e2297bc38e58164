"""Readers that give named columns from any file or object. Nothing is run or unpickled.

`opening.open_table` picks the reader. Each reader returns a `SourceTable`, whose `read` gives the
`Body` of some columns. A field is the value in one row and one column.
"""
