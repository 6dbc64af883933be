"""The stages of a night, one for each task of the DAG. Importing this loads none of them."""

import threading

# Held while the runner imports the later stages in the background. Two threads that import the
# same large library at once may each be given a module that is only half loaded.
IMPORTING = threading.Lock()
