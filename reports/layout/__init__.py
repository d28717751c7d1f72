"""What every section is made of, and the page that holds them."""
