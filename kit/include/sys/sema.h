/* sema(9): counting semaphores. */
#ifndef BUSDMA_KIT_SYS_SEMA_H
#define BUSDMA_KIT_SYS_SEMA_H

#include <sys/mutex.h>

/* The fields are the kit's. Its waiters sleep on its value, since its own address may be a softc's too. */
struct sema {
	struct mtx sema_mtx;
	const char *sema_description;
	int sema_value;
};

void sema_init(struct sema *sema, int value, const char *description);
#define sema_destroy(sema) mtx_destroy(&(sema)->sema_mtx)
void sema_post(struct sema *sema);
/* 0 or EWOULDBLOCK. With a time of 0 it waits for good. */
int busdma_kit_sema_wait(struct sema *sema, int timo, const char *site);
#define sema_wait(sema) ((void)busdma_kit_sema_wait(sema, 0, BUSDMA_SITE))
#define sema_timedwait(sema, timo) busdma_kit_sema_wait(sema, imax(timo, 1), BUSDMA_SITE)
/* Whether it has taken one. */
int sema_trywait(struct sema *sema);
int sema_value(struct sema *sema);

#endif
