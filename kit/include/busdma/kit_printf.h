/* printf(9), which is the host's with %b and %D. <sys/systm.h> is the interface. */
#ifndef BUSDMA_KIT_PRINTF_H
#define BUSDMA_KIT_PRINTF_H

#include <sys/libkern.h>

#include <busdma/base.h>

int busdma_kit_vsnprintf(char *to, size_t size, const char *fmt, va_list ap);
int busdma_kit_snprintf(char *to, size_t size, const char *fmt, ...);
int busdma_kit_vprintf(const char *fmt, va_list ap);
int busdma_kit_printf(const char *fmt, ...);
/* One piece of output that starts with "name: ". */
int busdma_kit_named_printf(const char *name, const char *fmt, ...);
void busdma_kit_panic(const char *site, const char *fmt, ...) __dead2;

/* A fortified C library has macros of these names. */
#undef printf
#undef snprintf
#undef sprintf
#define printf(...) busdma_kit_printf(__VA_ARGS__)
#define vprintf(...) busdma_kit_vprintf(__VA_ARGS__)
#define snprintf(...) busdma_kit_snprintf(__VA_ARGS__)
#define vsnprintf(...) busdma_kit_vsnprintf(__VA_ARGS__)
#define sprintf(to, ...) busdma_kit_snprintf(to, INT_MAX, __VA_ARGS__)

#undef panic
#define panic(...) busdma_kit_panic(BUSDMA_SITE, __VA_ARGS__)

#endif
