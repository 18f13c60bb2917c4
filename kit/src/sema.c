/* sema(9). */
#include <sys/sema.h>

#include "private.h"

void
sema_init(struct sema *sema, int value, const char *description)
{
	KASSERT(value >= 0, ("the semaphore %s starts below zero", description));
	mtx_init(&sema->sema_mtx, description, NULL, MTX_DEF);
	sema->sema_description = description;
	sema->sema_value = value;
}

void
sema_post(struct sema *sema)
{
	mtx_lock(&sema->sema_mtx);
	sema->sema_value++;
	wakeup_one(&sema->sema_value);
	mtx_unlock(&sema->sema_mtx);
}

/* Takes one if there is any, and unlocks. */
static bool
take(struct sema *sema)
{
	bool taken = sema->sema_value > 0;

	sema->sema_value -= taken;
	mtx_unlock(&sema->sema_mtx);
	return (taken);
}

int
busdma_kit_sema_wait(struct sema *sema, int timo, const char *site)
{
	lock_at(&sema->sema_mtx, site);
	for (int error = 0; sema->sema_value == 0 && error == 0;)
		error = busdma_kit_sleep(&sema->sema_value, &sema->sema_mtx, 0, sema->sema_description, timo, site);
	return (take(sema) ? 0 : EWOULDBLOCK);
}

int
sema_trywait(struct sema *sema)
{
	mtx_lock(&sema->sema_mtx);
	return (take(sema));
}

int
sema_value(struct sema *sema)
{
	mtx_lock(&sema->sema_mtx);
	int value = sema->sema_value;
	mtx_unlock(&sema->sema_mtx);
	return (value);
}
