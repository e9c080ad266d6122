/* The program that the pager serves: threads that act by the dice, and then a last reckoning. */
#pragma once

/* A task. It ends the process, with status 0 if all was well. */
void program_run(void);
