/* free(9) and realloc(9) of a driver's blocks, which may have callouts and tasks in them. */
#include "private.h"

void
busdma_kit_free(void *start, const struct malloc_type *type, const char *site)
{
	if (start == NULL)
		return;
	size_t size = busdma_kit_assert_live(start, type, site);
	/* One that is running may be freeing itself, or have only its return left to make. */
	busdma_kit_callouts_sweep(start, size, LEAVE_RUNNING);
	busdma_kit_tasks_sweep(start, size, LEAVE_RUNNING);
	busdma_kit_release(start, type, site);
}

void *
busdma_kit_realloc(void *old, size_t size, const struct malloc_type *type, int flags, const char *site)
{
	void *start = busdma_kit_malloc(1, size, type, flags, site);

	if (start != NULL && old != NULL) {
		memcpy(start, old, ulmin(size, busdma_kit_assert_live(old, type, site)));
		busdma_kit_free(old, type, site);
	}
	return (start);
}
