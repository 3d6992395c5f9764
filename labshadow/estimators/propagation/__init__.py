"""Where an estimate's error comes from, and how it carries into functions of several estimates."""
