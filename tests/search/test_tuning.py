"""The tuner's walk, on made-up knobs whose whole front is known."""

import itertools

from qinco2_jax.search.query.tuning import OperatingPoint, walk

LAST = [15, 7, 7]


def walked(recall_of, last=LAST):
    tried = []

    def measure(key, to_beat):
        tried.append(key)
        point = OperatingPoint(recall_of(key), speed(key), {"key": key})
        return point if point.recall > to_beat else None

    return walk(last, measure), tried


def speed(key):
    return 1 / (1.3 ** key[0] + 2 ** key[1] + 4 * 1.5 ** key[2])


def smooth_recall(key):
    return (1 - 0.7 ** (1 + key[0])) * (1 - 0.5 ** (1 + key[1])) * (1 - 0.4 ** (1 + key[2]))


def test_the_walk_is_near_the_true_front_after_a_fifth_of_the_settings():
    front, tried = walked(smooth_recall)
    every = list(itertools.product(*(range(end + 1) for end in LAST)))
    assert len(set(tried)) == len(tried) < len(every) / 5
    for key in every:
        assert max(p.qps for p in front if p.recall >= smooth_recall(key)) > 0.9 * speed(key)


def test_a_plateau_does_not_end_the_walk():
    """No single knob helps here, but all of them together do."""
    front, _ = walked(lambda key: 0.9 if min(key) >= 4 else 0.1)
    assert [point.recall for point in front] == [0.1, 0.9]
    assert front[0].settings["key"] == (0, 0, 0) and front[1].qps > 4 * speed(LAST)


def test_knobs_with_one_value_give_one_trial():
    front, tried = walked(smooth_recall, last=[0, 0, 0])
    assert len(front) == 1 and tried == [(0, 0, 0)]
