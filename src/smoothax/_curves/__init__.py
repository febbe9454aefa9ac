"""A checked batch of curves: its values, and apart from them its layout."""
