"""The solution methods. Each turns a program and a guess into a `Result`."""
