"""`python -m keras_sharedbasis` is the `sharedbasis` command."""

from keras_sharedbasis.cli import main

main()
