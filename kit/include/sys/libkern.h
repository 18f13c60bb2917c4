/* The kernel's small C library, which is mostly the host's. */
#ifndef BUSDMA_KIT_SYS_LIBKERN_H
#define BUSDMA_KIT_SYS_LIBKERN_H

#include <sys/param.h>

#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <strings.h>

#define BUSDMA_KIT_MIN_MAX(prefix, type)					\
	static inline type							\
	prefix##min(type a, type b)						\
	{									\
		return (MIN(a, b));						\
	}									\
	static inline type							\
	prefix##max(type a, type b)						\
	{									\
		return (MAX(a, b));						\
	}

BUSDMA_KIT_MIN_MAX(, u_int)
BUSDMA_KIT_MIN_MAX(i, int)
BUSDMA_KIT_MIN_MAX(l, long)
BUSDMA_KIT_MIN_MAX(ul, u_long)
BUSDMA_KIT_MIN_MAX(q, int64_t)
BUSDMA_KIT_MIN_MAX(o, off_t)

static inline int
flsll(long long mask)
{
	return (mask == 0 ? 0 : 64 - __builtin_clzll((unsigned long long)mask));
}
#define fls(mask) flsll((u_int)(mask))
#define flsl(mask) flsll((u_long)(mask))
#define ovbcopy bcopy
#define bitcount16(bits) __builtin_popcount((uint16_t)(bits))
#define bitcount32(bits) __builtin_popcount(bits)
#define bitcount64(bits) __builtin_popcountll(bits)

/* Only the newest C libraries have these, so they go by other names. The numbers repeat each run. */
#define strlcpy(to, from, size) busdma_kit_strlcpy(to, from, size)
#define strlcat(to, from, size) busdma_kit_strlcat(to, from, size)
#define arc4random() busdma_kit_random()
#define arc4random_buf(to, len) busdma_kit_random_bytes(to, len)
#define arc4rand(to, len, reseed) busdma_kit_random_bytes(to, len)

size_t busdma_kit_strlcpy(char *to, const char *from, size_t size);
size_t busdma_kit_strlcat(char *to, const char *from, size_t size);
uint32_t busdma_kit_random(void);
void busdma_kit_random_bytes(void *to, size_t len);

#endif
