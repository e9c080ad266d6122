#pragma once

/* Reads a text file of at most 1 MiB as UTF-8 with '\n' line ends and plain spaces, whatever
 * Unicode form it was saved in. The caller frees it. Logs and returns NULL on failure. */
char *text_file_read(const char *path);
/* The same, with words such as "the key file " before its path in a message. It leaves no other
 * copy of the text in memory. */
char *text_file_read_as(const char *kind, const char *path);
