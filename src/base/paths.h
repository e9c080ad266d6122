#pragma once

/* The path of "memblade-tool", "memblade-bench" or "libmemblade-agent.so": beside this program
 * in a build tree, else in the private folder of its prefix. Also finds "memblade". The caller
 * frees it. Logs and returns NULL if it is missing. */
char *companion_path(const char *name);
