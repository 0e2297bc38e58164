"""The decoding order: strongest gain first, equal gains in the caller's order, padding last."""

from jdtfl.numerics import ranking

decoding_rank = ranking.descending_rank
to_decoding_order, to_callers_order = ranking.to_ranked_order, ranking.from_ranked_order
