from crossbook_gateway.replica.bounded_dict import BoundedDict


def test_a_full_dict_evicts_only_its_least_recently_written_key():
    cache = BoundedDict(3)
    for value, key in enumerate("abcad"):
        cache[key] = value

    assert cache == {"c": 2, "a": 3, "d": 4}
