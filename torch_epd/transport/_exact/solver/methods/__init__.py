"""One exact method to a file, each from a `Problem` to a `Plan`. `_choice.py` picks among them."""
