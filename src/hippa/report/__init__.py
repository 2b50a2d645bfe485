"""Tables, figures and HTML pages. The only package that imports matplotlib."""
