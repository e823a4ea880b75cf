"""What customers usually draw, learned from their history."""
