"""The role of each topic, which is also its default name. `Connection.name` gives the real one."""

IMPRESSIONS = "impressions"
OUTCOMES = "outcomes"
GUIDANCE = "guidance"
MATCHES = "matches"
SETTLEMENTS = "settlements"
DEAD_LETTERS = "dead-letters"
REPLAY_MATCHES = "replay-matches"
ROUTED = "stream-matcher-routed"
CHANGELOG = "stream-matcher-changelog"

INPUTS = (IMPRESSIONS, OUTCOMES)
OUTPUTS = (MATCHES, SETTLEMENTS, DEAD_LETTERS, REPLAY_MATCHES)
STATE = (GUIDANCE, ROUTED, CHANGELOG)  # only the service knows when a record of these may go
ROLES = (*INPUTS, *OUTPUTS, *STATE)
