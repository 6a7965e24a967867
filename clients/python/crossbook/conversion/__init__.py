"""These modules convert between the client's values and the API's messages."""
