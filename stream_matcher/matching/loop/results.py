"""What became of an impression, as the decision loop reports it."""

MATCHED, MISSED, OFFERED, BACKFILL_OFFERED = 0, 1, 2, 3
UNKNOWN_TYPE, NO_CAPACITY, DECLINED, DUPLICATE = 4, 5, 6, 7
TOO_FAR_AHEAD = 8  # this one is no decision, and changes no state
OVERSPENT = 9  # nor is this: the ledger's books disagree, and the engine raises `Overspend`
RESULT_KINDS = 10
