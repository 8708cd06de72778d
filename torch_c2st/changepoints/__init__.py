"""When Y given X changed, in one stream."""
