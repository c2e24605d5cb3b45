"""Every stated limit on input, each with its reason. The manual's table is tested against these.

What an advertiser may spend is another thing, which `market/limits.py` models. A number that only
tunes a step, and that no user can run into, stays beside that step.
"""

_KIB, _MIB, _GIB = 2**10, 2**20, 2**30

# Impressions, in a log or on Kafka

MAX_ID_LENGTH = 1024  # of an id, a type or a market's name, which every decision repeats
MAX_PERIOD = 2**62  # either side of 0, so that a difference fits in 64 bits
LAST_MS = 221_845_392_000_000  # the year 9000, so that any window's end is still a date
MAX_PATH_STEPS = 64  # of a field's path: no record is deeper

# Markets

MAX_CAPACITY = 10**12  # the ledger counts millionths of a match in 64 bits
MAX_AMOUNT = 1e11  # of money, so that the sum of a few still fits in 64 bits
MAX_NUMBER = 1e15  # for weights, rates and shares: their sums and products stay finite
MAX_LENGTH_MS = 3660 * 86_400_000  # of a period, a timeout or `dedupe`: ten years is a slip
MAX_FLIGHT_PERIODS = 10**9  # the square of it must fit in 64 bits
MAX_ATTRIBUTES = 32  # each is looked up for every new combination
MAX_RULES = 20_000  # an audience has a bit for each
MAX_DEDUPE_LIMIT = 10_000_000  # a snapshot of that many ids must fit in one transaction
MAX_ADJUSTED_ROWS = 20_000  # of the table of `adjust`, which travels as one record

# Files

MAX_LINE_LENGTH = _MIB  # in characters, so that a file with no line ends cannot fill the memory
MAX_FIELD_LENGTH = 128 * _KIB  # of delimited text, in characters: Python's `csv` takes no more
MAX_TITLE_LINES = 50  # are searched for a table's header
MAX_COUNT = 10**10  # of one row of a log, so that the sums of counts stay exact
MAX_EXPANSION = 250  # of a compressed file. Real tables stay far below it, and a bomb does not
FREE_EXPANSION_BYTES = 32 * _MIB  # up to here any expansion is harmless
MAX_COPY_BYTES = _GIB  # of a workbook or a Parquet file that must be copied to the disk first
MAX_HISTORY_ROWS = 2_000_000  # are held in memory. `estimate` writes far fewer

# The process that parses a workbook or a Parquet file, a few bytes of which can ask for gigabytes.
# Each allowance leaves room for any small file, and grows with the size of a large one.

READER_MEMORY_BYTES = 768 * _MIB
READER_MEMORY_FACTOR = 50  # times the file's size, on top of that
READER_CPU_S = 60
READER_CPU_S_PER_MIB = 10  # on top of that
READER_OUTPUT_BYTES = 64 * _MIB  # of cells
READER_OUTPUT_FACTOR = 1000  # times the file's size, if that is more

# Estimating, planning and generating

MAX_NEW_TYPES = 100_000  # that a log has and its market lacks. More means the wrong column
MAX_COMBINATIONS = 1_000_000  # in their place, for a market with targeting
MAX_PLANNED_EDGES = 500_000  # of a market with targeting. A forecast with more is sampled
MAX_ADDED_EDGES = 1_000_000  # are held for the audiences that the forecast lacked
MAX_COPIES = 5_000_000  # of types and advertisers, which EW and VW hold one by one
MAX_STAGES = 30  # each has guidance of its own. Those before and after all flights do not count
MAX_LEARNED_PERIODS = 28  # of live traffic. Older ones would count for next to nothing
MAX_LEARNED_RECORDS = 262_144  # of `matches`, for one forecast. More are sampled
MAX_IN_VISITS = 5_000_000  # impressions in a generated period, which is shuffled whole

# Records on Kafka

MAX_VALUE_BYTES = 512 * _KIB  # of an input record, so that its dead letter still fits a topic
MAX_DEPTH = 64  # of nesting, since the parsers recurse
MAX_PASSED_HEADER_BYTES = 16 * _KIB  # of one impression, so that its decision fits a topic
MAX_UNPACKED_BYTES = 64 * _MIB  # of a compressed batch, which is held whole
MAX_RECORDS = 500_000  # in a batch: each becomes several objects
MAX_HEADERS = 2_000_000  # in a batch, likewise
MAX_HELD_BYTES = 32 * _MIB  # by a shard. Routers pause long before, unless timestamps stand still
MAX_WAITING_DECISIONS = 500_000  # for each sink, so that a slow one cannot fill the memory

# Schemas and logins

MAX_SCHEMA_BYTES = 4 * _MIB  # with all that it refers to, since it is parsed at once
MAX_REFERENCES = 200  # of a schema: each takes a request
MAX_SCHEMA_FIELDS = 50_000  # in Avro, where recursion is unrolled into a reader
MAX_CACHED_ANSWERS = 2000  # of a registry, so that stray schema ids cannot fill the memory
MAX_CACHED_BYTES = 32 * _MIB  # likewise
MAX_LOGIN_LENGTH = 16 * _KIB  # of the registry's login, which goes in a header
MAX_TOKEN_BYTES = 64 * _KIB  # a longer file is no token
