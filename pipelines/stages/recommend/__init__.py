"""The recommend stage writes tonight's tables and checks them."""
