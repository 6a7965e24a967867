"""The API's contract, the declarations of stored records, and the generators of their code."""
