/*
 * A test for any disk driver. The disk is a file that QEMU serves, and the test keeps its own copy of what that
 * should hold. Every read is compared with the copy, and so is the file.
 */
#ifndef BUSDMA_KIT_DISK_TEST_H
#define BUSDMA_KIT_DISK_TEST_H

#include "../programs/programs.h"

/* Each request that is in flight has a part of the disk to itself, so their order does not matter. */
#define LANES 32
#define LANE_SIZE (512 * 1024)
#define DISK_SIZE (LANES * LANE_SIZE)

/* A disk that is open. */
struct target {
	device_t dev;
	struct cdev *cdev;
	int sector_size, largest_request;
	int patience; /* in ticks, for the next request to end */
};

/* A call that returns false has said why. */
static inline bool
fail(const char *what, int error)
{
	fprintf(stderr, "%s%s%s\n", what, error == 0 ? "" : ": ", error == 0 ? "" : strerror(error));
	return (false);
}

/* image.c. The first gives the file's path, or NULL. Both the file and the copy start as random bytes. */
const char *busdma_disk_image_create(void);
/* Once QEMU has it open. */
void busdma_disk_image_unlink(void);
extern uint8_t busdma_disk_copy[DISK_SIZE];
bool busdma_disk_image_matches(void);
/* After a write that has failed, each of its bytes may be old or new. */
void busdma_disk_image_excuse(off_t offset, const uint8_t *written, size_t len);

/* requests.c. It makes `count` requests, with up to `depth` in flight, and returns with the last still in flight. */
bool busdma_disk_start(const struct target *target, int count, int depth);
/* Waits for those. During a detach a request may fail, but it must end. */
enum errors { NO_ERRORS, ALLOW_ERRORS };
bool busdma_disk_finish(const struct target *target, enum errors errors);
int busdma_disk_in_flight(void);
bool busdma_disk_flush(const struct target *target);
void busdma_disk_print_counts(const struct target *target);

#endif
