"""One kind of full conditional a file. A rule accounts for every factor of its variables, or refuses."""
