#include <curses.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include "base/log.h"
#include "cli/admin.h"
#include "cli/commands.h"
#include "cli/host_view.h"
#include "cli/top_view.h"
#include "proto/control.h"
#include "service/text.h"

#define PATIENCE SECONDS(2)

struct top {
    const struct admin_options *admin;
    struct top_sample now;
    struct top_sample before;
    char error[1024]; /* why the last request failed, or "" */
    enum top_order order;
    int first_guest;
    int guest_rows;
};

static void take_sample(struct top *top)
{
    json_t *host = control_call(admin_socket(top->admin), json_pack("{ss}", "op", "stat"), PATIENCE,
                                top->error, sizeof(top->error));
    if (!host)
        return;
    top->error[0] = '\0';
    json_decref(top->before.host);
    top->before = top->now;
    top->now = (struct top_sample){host, now_ns()};
}

static char *render(const struct top *top)
{
    char *text = NULL;
    size_t length;
    FILE *out = open_memstream(&text, &length);
    if (!out)
        log_fatal("out of memory");
    if (top->error[0])
        text_print_line(out, "ALARM   stale statistics: %s", top->error);
    host_view_summary(out, top->now.host);
    host_view_troubles(out, top->now.host);
    host_view_blades(out, top->now.host, (size_t)COLS);
    fputc('\n', out);
    top_view_guests(out, &top->now, &top->before, top->order, (size_t)COLS);
    fclose(out);
    return text;
}

static void draw_line(int row, char *line, attr_t style)
{
    text_shorten(line, (size_t)COLS);
    mvaddstr(row, 0, line);
    if (style != A_NORMAL)
        mvchgat(row, 0, -1, style, 0, NULL);
}

static attr_t style_of(const char *line)
{
    if (strncmp(line, "BLADE ", strlen("BLADE ")) == 0)
        return A_REVERSE;
    return strncmp(line, "ALARM ", strlen("ALARM ")) == 0 ? A_BOLD : A_NORMAL;
}

static int count_lines(const char *text)
{
    int count = 0;
    for (; *text; text++)
        count += *text == '\n';
    return count;
}

static int clamp(int value, int most)
{
    value = value < most ? value : most;
    return value > 0 ? value : 0;
}

/* The guests scroll under their heading. What is above it may take two thirds of the screen. */
/* So that a SIGWINCH that curses has missed does not leave the old size for good. */
static void follow_window(void)
{
    struct winsize size;
    if (ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_row > 0 && size.ws_col > 0 &&
        is_term_resized(size.ws_row, size.ws_col))
        resizeterm(size.ws_row, size.ws_col);
}

static void draw(struct top *top)
{
    follow_window();
    char *text = render(top);
    char *rest = text;
    int guests = (int)json_array_size(json_object_get(top->now.host, "guests"));
    int above = count_lines(text) - guests - 1;
    int heading = clamp(above, (LINES - 2) * 2 / 3);
    top->guest_rows = clamp(LINES - heading - 2, guests);
    top->first_guest = clamp(top->first_guest, guests - top->guest_rows);
    erase();
    for (int i = 0; i <= above + guests; i++) {
        char *line = strsep(&rest, "\n");
        int guest_row = i - above - 1 - top->first_guest;
        if (i < heading)
            draw_line(i, line, style_of(line));
        else if (i == above)
            draw_line(heading, line, A_REVERSE);
        else if (guest_row >= 0 && guest_row < top->guest_rows)
            draw_line(heading + 1 + guest_row, line, A_NORMAL);
    }
    char footer[128];
    snprintf(footer, sizeof(footer), "q quit   s order: %s   arrows scroll   guests %d-%d of %d",
             top_order_name(top->order), top->first_guest + (guests > 0),
             top->first_guest + top->guest_rows, guests);
    draw_line(LINES - 1, footer, A_DIM);
    refresh();
    free(text);
}

/* Returns false to quit. */
static bool obey_key(struct top *top, int key)
{
    if (key == 's')
        top->order = (top->order + 1) % ORDER_COUNT;
    else if (key == KEY_UP || key == KEY_DOWN)
        top->first_guest += key == KEY_UP ? -1 : 1;
    else if (key == KEY_PPAGE || key == KEY_NPAGE)
        top->first_guest += key == KEY_PPAGE ? -top->guest_rows : top->guest_rows;
    /* A terminal that has hung up gives ERR at once, for ever. */
    return key != 'q' && isatty(STDIN_FILENO);
}

static void watch(struct top *top)
{
    uint64_t due_ns = now_ns() + top->admin->interval_ns;
    do {
        if (now_ns() >= due_ns) {
            take_sample(top);
            due_ns = now_ns() + top->admin->interval_ns;
        }
        draw(top);
        timeout((int)(min_u64(excess_u64(due_ns, now_ns()), SECONDS(60)) / MILLISECONDS(1)) + 1);
    } while (obey_key(top, getch()));
}

static int watch_on_screen(struct top *top)
{
    text_setup();
    SCREEN *screen = newterm(NULL, stdout, stdin);
    if (!screen) {
        log_error("this kind of terminal is unknown; set TERM, as in TERM=xterm");
        return EXIT_FAILURE;
    }
    cbreak();
    noecho();
    keypad(stdscr, true);
    curs_set(0);
    watch(top);
    endwin();
    delscreen(screen);
    return EXIT_SUCCESS;
}

int command_top(const struct settings *settings)
{
    if (!isatty(STDIN_FILENO) || !isatty(STDOUT_FILENO)) {
        log_error("this needs a terminal; in a script, use 'memblade stat'");
        return EXIT_FAILURE;
    }
    struct top top = {.admin = &settings->admin};
    take_sample(&top);
    if (!top.now.host) {
        log_error("%s", top.error);
        return EXIT_FAILURE;
    }
    int status = watch_on_screen(&top);
    json_decref(top.now.host);
    json_decref(top.before.host);
    return status;
}
