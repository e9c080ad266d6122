/* Linux keeps user and group ids for each thread, and libc changes them only in threads that it
 * knows. A program that drops privileges must not leave ours with them. */
#pragma once

/* For a thread of the program's, after it has changed its ids. */
void credentials_changed(void);
/* For the pager: passes a change on to the scanner once that is free. */
void credentials_catch_up(void);
