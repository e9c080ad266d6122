"""scripts/check-layers, on small trees."""

import pytest

from harness import ROOT


def ring(size):
    return {f"src/blade/m{i}.{kind}": f"blade/m{(i + 1) % size}.h" if kind == "c" else "stdio.h"
            for i in range(size) for kind in "ch"}


@pytest.mark.parametrize("files, complaint", [
    ({"src/net/a.c": "base/b.h", "src/base/b.h": "stdio.h", **ring(6)}, ""),
    ({"src/base/a.c": "net/b.h", "src/net/b.h": "stdio.h"}, "not below it"),
    ({"src/base/a.c": "../net/b.h", "src/net/b.h": "stdio.h"}, "not below it"),
    ({"src/blade/a.c": "store/b.h", "src/store/b.h": "stdio.h"}, "not below it"),
    ({"src/agent/core/a.c": "agent/pager/b.h", "src/agent/pager/b.h": "stdio.h"}, "not below it"),
    ({"src/agent/os/a.c": "net/b.h", "src/net/b.h": "stdio.h"}, "not below it"),
    ({"src/new/a.c": "base/b.h", "src/base/b.h": "stdio.h"}, "has no layer"),
    ({"bench/a/a.h": "b/b.h", "bench/b/b.h": "a/a.h"}, "folders include each other"),
    (ring(7), "more than 6 modules"),
])
def test_includes_must_run_one_way(lab, files, complaint):
    for name, included in files.items():
        (lab.dir / name).parent.mkdir(parents=True, exist_ok=True)
        (lab.dir / name).write_text(f'#include "{included}"\n')
    result = lab.execute([ROOT / "scripts/check-layers", lab.dir], status=int(bool(complaint)))
    assert complaint in result.stderr
