#pragma once

/* `memblade plan`. `argv[0]` is the command's name. Returns the exit status. */
int plan_main(int argc, char **argv);
