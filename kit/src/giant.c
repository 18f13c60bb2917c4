/* Giant, and letting go of it for a wait. */
#include "private.h"

struct mtx Giant;

__attribute__((__constructor__(101))) static void
init_giant(void)
{
	mtx_init(&Giant, "Giant", NULL, MTX_DEF | MTX_RECURSE);
}

int
busdma_kit_giant_drop(void)
{
	int depth = 0;

	for (; mtx_owned(&Giant); depth++)
		mtx_unlock(&Giant);
	return (depth);
}

void
busdma_kit_giant_pick_up(int depth, const char *site)
{
	while (depth-- != 0)
		lock_at(&Giant, site);
}
