"""The demo: one burst, from the model to the named pipe."""
