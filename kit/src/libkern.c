/* What <sys/libkern.h> has that the host may not. */
#include <sys/systm.h>

size_t
busdma_kit_strlcpy(char *to, const char *from, size_t size)
{
	return ((size_t)snprintf(to, size, "%s", from));
}

size_t
busdma_kit_strlcat(char *to, const char *from, size_t size)
{
	size_t len = strnlen(to, size);

	return (len + strlcpy(to + len, from, size - len));
}

/* A counter, with its bits mixed. */
uint32_t
busdma_kit_random(void)
{
	static uint64_t counter = 1;
	uint64_t bits = atomic_fetchadd_64(&counter, 1) * 0x9e3779b97f4a7c15;

	return ((uint32_t)(((bits ^ bits >> 31) * 0xbf58476d1ce4e5b9) >> 32));
}

void
busdma_kit_random_bytes(void *to, size_t len)
{
	for (size_t i = 0; i < len; i++)
		((uint8_t *)to)[i] = (uint8_t)arc4random();
}

static char zeros[ZERO_REGION_SIZE];
const void *const zero_region = zeros;
