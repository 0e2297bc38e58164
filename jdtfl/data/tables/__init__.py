"""Named columns from any file or object that holds some. Nothing is run or unpickled."""
