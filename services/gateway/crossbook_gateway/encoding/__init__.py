"""Conversion of stored records to the API's protobuf messages."""
