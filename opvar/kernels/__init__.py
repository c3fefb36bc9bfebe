"""Matrix-valued functions of ``x`` and ``s``: one small interface and the engines behind it."""
