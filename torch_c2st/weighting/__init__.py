"""Carry what is known of one group over to the other: the ratio, class shares and the loss."""
