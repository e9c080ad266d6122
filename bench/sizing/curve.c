#include "sizing/curve.h"

#include <math.h>
#include <string.h>

#include "harness/rounds.h"

#define COLUMNS 60
#define LINES 20

struct spot {
    double slowdown, saved;
};

/* The origin, for a row that is not a fixed budget's or that does not exist. */
static struct spot fixed_spot(const json_t *row)
{
    if (!json_is_true(json_object_get(row, "fixed")))
        return (struct spot){0, 0};
    return (struct spot){stat_of(row, "slowdown_percent"), stat_of(row, "saved_percent")};
}

double curve_best_fixed(const json_t *rows, double slowdown_percent)
{
    double best = 0;
    for (size_t i = 0; i <= json_array_size(rows); i++) {
        struct spot low = fixed_spot(json_array_get(rows, i));
        if (low.slowdown > slowdown_percent)
            continue;
        best = fmax(best, low.saved);
        for (size_t j = 0; j < json_array_size(rows); j++) {
            struct spot high = fixed_spot(json_array_get(rows, j));
            if (high.slowdown > slowdown_percent)
                best = fmax(best, low.saved + (high.saved - low.saved) *
                                                  (slowdown_percent - low.slowdown) /
                                                  (high.slowdown - low.slowdown));
        }
    }
    return best;
}

static int place(double value, double most, int steps)
{
    return (int)lround(fmax(0, fmin(1, value / most)) * steps);
}

void curve_draw(FILE *out, const json_t *rows)
{
    char canvas[LINES + 1][COLUMNS + 1];
    double widest = 10;
    memset(canvas, ' ', sizeof(canvas));
    for (size_t i = 0; i < json_array_size(rows); i++)
        widest = fmax(widest, 10 * ceil(stat_of(json_array_get(rows, i), "slowdown_percent") / 10));
    for (size_t i = json_array_size(rows); i-- > 0;) {
        const json_t *row = json_array_get(rows, i);
        canvas[place(stat_of(row, "saved_percent"), 100, LINES)]
              [place(stat_of(row, "slowdown_percent"), widest, COLUMNS)] =
                  json_is_true(json_object_get(row, "fixed")) ? 'o' : 'S';
    }
    fputs("\nMemory saved (S: --slowdown, o: a fixed budget)\n", out);
    for (int line = LINES; line >= 0; line--) {
        int length = COLUMNS + 1;
        while (length > 0 && canvas[line][length - 1] == ' ')
            length--;
        if (line % 4 == 0)
            fprintf(out, "%3d%% +%.*s\n", line * 100 / LINES, length, canvas[line]);
        else
            fprintf(out, "     |%.*s\n", length, canvas[line]);
    }
    fputs("     +", out);
    for (int column = 0; column <= COLUMNS; column++)
        fputc(column % (COLUMNS / 2) ? '-' : '+', out);
    fprintf(out, "\n      0%%%*.0f%%%*.0f%%  slowdown\n", COLUMNS / 2 - 1, widest / 2,
            COLUMNS / 2 - 1, widest);
}
