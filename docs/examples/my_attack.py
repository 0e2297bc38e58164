"""An attack: poisoners train on shifted labels, and triple what they send."""

import jdtfl

boosted_shift = jdtfl.Attack(
    craft=lambda key, uploads, poisoned, settings: 3 * uploads.updates,
    relabel=lambda labels, classes: (labels + 1) % classes,
)

if __name__ == "__main__":
    print(jdtfl.train(jdtfl.Settings(attack=boosted_shift, poisoners=0.3, rounds=5)).summary)
