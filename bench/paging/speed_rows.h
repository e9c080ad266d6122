/* What `bench speed` compares, and the targets. */
#pragma once

#include "paging/rig.h"

/* A target for the subject's statistic divided by the reference's, or with no reference for the
 * statistic itself. */
struct target {
    const char *key;
    const char *measure;
    double at_least, at_most; /* one of them, or neither for a measure that is only reported */
};

enum third_side {
    THIRD_NONE,
    THIRD_LZ4,     /* the subject again, compressing */
    THIRD_CONTROL, /* the reference again, to show the noise */
    THIRD_LOCAL,   /* the same work with no pager and all its memory local */
};

struct speed_row {
    const char *name;
    const char *work;
    /* Both start as rig_plan_default(). A reference left without a name is not run. */
    void (*plan)(struct rig_plan *subject, struct rig_plan *reference);
    uint64_t rounds;
    enum third_side third;
    bool has_floor; /* the bare pager takes turns too */
    struct target targets[3];
};

extern const struct speed_row speed_rows[]; /* ends in {0} */
