from beartype import BeartypeConf, beartype

# As for static checkers, an int may stand for a float.
check = beartype(conf=BeartypeConf(is_pep484_tower=True))
