"""Users' inputs to tensors: checks, columns, encoders and splits."""
