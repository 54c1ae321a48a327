"""How much lshstore takes. docs/promises.md states each of these."""

MAX_DIM = 65_536
MAX_PLACES = 1_024  # `dim` under transport, where one distance takes time about cubic in it
MAX_ID_BYTES = 16_384
MAX_PAYLOAD_BYTES = 64 << 20
MAX_NESTING = 100
MAX_POINT_BYTES = 64 << 20  # a text or a set
MAX_K = 2**31 - 1
MAX_TABLES = 4_096
MAX_HASHES = 4_096
MAX_PARAMETER_BYTES = 1 << 30  # the hash functions of one index
MAX_POINTS = 2**32 - 1  # a row number has 32 bits
MAX_FILTERABLE = 256
