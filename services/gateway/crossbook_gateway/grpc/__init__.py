"""The gRPC API parses a request, calls `Api` and writes the response. It holds no trading rule."""
