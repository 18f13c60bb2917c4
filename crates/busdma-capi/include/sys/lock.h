/* Drivers include this before <sys/mutex.h>. */
#ifndef BUSDMA_SYS_LOCK_H
#define BUSDMA_SYS_LOCK_H

#include <sys/mutex.h>

#endif
