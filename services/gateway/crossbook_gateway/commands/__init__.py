"""The write path: validate a request, convert it to atoms, publish it and await the reply."""
