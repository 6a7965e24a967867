"""These modules turn stored records into the API's protobuf messages."""
