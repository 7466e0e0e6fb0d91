"""Learned filters, and the shrinkages and gates that go with them."""
