from time import time

__version__ = "0.3.0"
# A source file that is newer than this may not be the code that is running.
IMPORTED_AT = time()
