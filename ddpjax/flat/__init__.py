"""Between a blueprint and the flat program that the methods work on."""
