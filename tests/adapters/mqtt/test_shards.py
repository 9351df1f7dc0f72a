import time

import pytest

from stream_adapters.mqtt.shards import Claim, Shard
from stream_engine import InputError


@pytest.mark.parametrize("count", [1, 2, 7])
def test_each_subject_has_one_owner_and_shares_are_even(count):
    shards = [Shard(index, count) for index in range(1, count + 1)]
    owned = [[shard.owns(f"bed{n}") for shard in shards] for n in range(2000)]
    assert {sum(owners) for owners in owned} == {1}
    assert min(map(sum, zip(*owned, strict=True))) > 0.8 * 2000 / count


def test_ownership_follows_sha256_and_so_never_changes():
    assert Shard(0xBA7816BF8F01CFEA % 997 + 1, 997).owns("abc")  # the standard's own test vector


def test_of_two_clashing_claims_the_newcomer_stops():
    old, new = Claim("old", Shard(1, 2), since=time.time() - 60), Claim("new", Shard(1, 3))
    assert old.must_answer(new.payload().encode())
    with pytest.raises(InputError, match="service old already runs as shard 1/2"):
        new.must_answer(old.payload().encode())


def test_its_own_claim_another_share_and_rubbish_need_no_answer():
    claim = Claim("a", Shard(1, 2))
    rubbish = ["online", "[]", '{"shard": 5, "rank": []}', '{"shard": "1/2", "rank": ["x"]}']
    for payload in [claim.payload(), Claim("b", Shard(2, 2)).payload(), *rubbish]:
        assert not claim.must_answer(payload.encode())
