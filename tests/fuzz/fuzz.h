/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * What libFuzzer calls in each target
 */

#ifndef TESTS_FUZZ_FUZZ_H
#define TESTS_FUZZ_FUZZ_H

#include "hybrid/codec.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

#endif
